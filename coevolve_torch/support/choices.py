"""The words that options accept. They live here so that the command line can check them without importing torch."""

MODELS = ("paper", "rich", "neural")
TRIGGERS = ("exposure", "own")
BACKGROUNDS = ("auto", True, False)
KERNELS = ("exponential", "mixture", "power_law", "timescales")
LINKS = ("auto", "linear", "exp", "softplus")
CONNECTIONS = ("pair", "path")
PERIODS = {"hour": 24, "weekday": 7}  # how many bins each rhythm has
SOLVERS = ("auto", "mm", "newton", "adam")
PRECISIONS = ("float64", "float32")
TABLE_FORMS = ("csv", "parquet")
PROTOCOLS = ("ranking", "dyglib")

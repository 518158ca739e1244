"""`python -m coevolve_torch`, which is how torchrun starts it."""

from coevolve_torch.cli.main import main

if __name__ == "__main__":
    main()

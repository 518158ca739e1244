# COEVOLVE as published, with a background rate for retweets that follow no exposure.
eta: {process: tweet, signal: baseline, per: user}
beta: {process: retweet, signal: exposure, per: source}
mu: {process: follow, signal: baseline, per: user}
alpha: {process: follow, signal: exposure, per: user}
rho: {process: retweet, signal: baseline, per: source}

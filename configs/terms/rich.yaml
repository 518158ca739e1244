# Every signal, with a weight at each of six time constants. On validation data more of them, a daily rhythm and weights
# for pairs predicted no better.
tweet_baseline: {process: tweet, signal: baseline, per: user}
tweet_activity: {process: tweet, signal: activity, per: user, kernel: timescales}

retweet_baseline: {process: retweet, signal: baseline, per: user}
retweet_background: {process: retweet, signal: baseline, per: source}
retweet_exposure: {process: retweet, signal: exposure, per: source, kernel: timescales}
retweet_triadic: {process: retweet, signal: triadic, per: user, kernel: timescales}
retweet_own: {process: retweet, signal: own, per: user, kernel: timescales}
retweet_retweeted_back: {process: retweet, signal: retweeted_back, per: user, kernel: timescales}
retweet_followed_back: {process: retweet, signal: followed_back, per: user, kernel: timescales}
retweet_buzz: {process: retweet, signal: buzz, per: user, kernel: timescales}
retweet_popularity: {process: retweet, signal: popularity, per: user, kernel: timescales}
retweet_activity: {process: retweet, signal: activity, per: source, kernel: timescales}
retweet_followed: {process: retweet, signal: followed, per: user, kernel: timescales}
retweet_following: {process: retweet, signal: following, per: source, kernel: timescales}

follow_baseline: {process: follow, signal: baseline, per: user}
follow_exposure: {process: follow, signal: exposure, per: user, kernel: timescales}
follow_triadic: {process: follow, signal: triadic, per: user, kernel: timescales}
follow_own: {process: follow, signal: own, per: user, kernel: timescales}
follow_retweeted_back: {process: follow, signal: retweeted_back, per: user, kernel: timescales}
follow_followed_back: {process: follow, signal: followed_back, per: user, kernel: timescales}
follow_buzz: {process: follow, signal: buzz, per: user, kernel: timescales}
follow_popularity: {process: follow, signal: popularity, per: user, kernel: timescales}
follow_activity: {process: follow, signal: activity, per: user, kernel: timescales}

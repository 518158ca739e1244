name: influence
quick: false
causes: [none, fame, news, sessions, appetite, homophily, time_zones, community_news, together,
         growth, decline, turnover, fading_news, bots, recommendations, hidden_half, followees_first]
runs: 25  # networks for each cause, with no effect and again with one
share: 0.15
model_runs: 8  # how many of those the paper's model is fitted to, which is slower
users: 150
follows: 1000
# Each network draws these three from between half and twice the value. Time runs from 0 to 1.
links: 900
retweets: 10000
half_life: 0.004
when_quick: {causes: [together], runs: 1, users: 60, links: 300, follows: 300, retweets: 1500}

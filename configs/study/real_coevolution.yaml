name: real_coevolution
quick: false
sources: 100
bins: 300
lags: 40
runs: 20
when_quick: {sources: 10, bins: 60, lags: 10, runs: 2}

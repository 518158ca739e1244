# The rows that model.unfollow, model.join and model.leave add to any table.
zeta: {process: unfollow, signal: baseline, per: user}
nu: {process: unfollow, signal: contagion, per: source}
epsilon: {process: join, signal: baseline, per: shared}
theta: {process: join, signal: traffic, per: shared}
pi: {process: leave, signal: baseline, per: shared}
psi: {process: leave, signal: idleness, per: shared}

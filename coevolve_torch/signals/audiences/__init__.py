"""Audiences: which pairs hear an event. A file holds one's join, its mass, its candidates and its offspring.

It may use all of `signals` but the plan and `Signal`. To register an audience, give it a line here.
"""

from coevolve_torch.signals.audiences.audience import Audience
from coevolve_torch.signals.audiences.constant import Constant
from coevolve_torch.signals.audiences.everyone import Everyone
from coevolve_torch.signals.audiences.followers import Followers
from coevolve_torch.signals.audiences.idle import Idle
from coevolve_torch.signals.audiences.one_end import SameSource, SameUser
from coevolve_torch.signals.audiences.pair import Pair
from coevolve_torch.signals.audiences.reverse import Reverse

AUDIENCES: dict[str, Audience] = {
    "constant": Constant(),
    "followers": Followers(),
    "pair": Pair(),
    "reverse": Reverse(),
    "source": SameSource(),
    "user": SameUser(),
    "everyone": Everyone(),
    "idle": Idle(),
}

"""A schedule's NPV by SciPy, from the model's equations alone."""

import numpy as np
from scipy.integrate import solve_ivp


def replay(given, schedule, extra=0.0):
    """`given` holds the arguments of `Problem`; `extra` is added to the followers."""
    capability, capacity = np.array(given["capability"]), np.array(given["capacity"])
    profile = np.atleast_2d(
        given["traffic"] if np.ndim(given["traffic"]) else [0, given["traffic"]]
    )
    starts, shares = np.asarray(schedule.times), np.asarray(schedule.shares)
    end = given.get("horizon", profile[-1, 0] + 35 / given["discount_rate"])

    def field(time, state, traffic):
        followers, filled = state[:-1], state[:-1] / capacity
        appeal = given["conversion"] * capability + given["word_of_mouth"] * filled
        motion = traffic * appeal * (1 - filled) - given.get("churn", 0) * followers
        revenue = capability @ (traffic + given["fee"] * followers)
        return np.append(motion, np.exp(-given["discount_rate"] * time) * revenue)

    state = np.append(np.add(given["followers"], extra), 0.0)
    nodes = np.unique(np.concatenate([starts, profile[:, 0], [end]]).clip(0, end))
    for span in zip(nodes, nodes[1:], strict=False):
        traffic = profile[profile[:, 0] <= span[0], 1][-1] * shares[starts <= span[0]][-1]
        state = solve_ivp(field, span, state, "LSODA", args=(traffic,), rtol=1e-11, atol=1e-12).y[
            :, -1
        ]
    return state[-1]

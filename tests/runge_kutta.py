"""A schedule for many creators, integrated in NumPy."""

import numpy as np


def stepped(given, times, shares, until=None, longest=40):
    """The NPV and the last followers by Runge–Kutta steps, from the model's equations alone."""
    rate, capability, capacity = (given[key] for key in ("discount_rate", "capability", "capacity"))

    def field(time, state, traffic):
        filled = state[:-1] / capacity
        won = (given["conversion"] * capability + given["word_of_mouth"] * filled) * (1 - filled)
        earned = np.exp(-rate * time) * capability @ (traffic + given["fee"] * state[:-1])
        usual = given["usual_traffic"] * traffic.sum() / given["usual_traffic"].sum()
        power = 1 - given.get("diminishing_returns", 0)
        moved = traffic - usual if power == 1 else usual * ((traffic / usual) ** power - 1) / power
        won = won * (usual + given.get("lift", 1) * moved)
        return np.append(won - given["churn"] * state[:-1], earned)

    state, nodes = np.append(given["followers"], 0.0), np.append(times, 25 / rate).clip(0, until)
    for start, end, row in zip(nodes, nodes[1:], np.asarray(shares), strict=False):
        marks, step = np.linspace(start, end, int((end - start) / longest) + 4, retstep=True)
        for time in marks[:-1]:
            slopes = [0 * state]
            for part in (0, 0.5, 0.5, 1):
                at = (time + part * step, state + part * step * slopes[-1])
                slopes.append(field(*at, given["traffic"] * row))
            state = state + step * np.average(slopes[1:], 0, [1, 2, 2, 1])
    return state[-1], state[:-1]

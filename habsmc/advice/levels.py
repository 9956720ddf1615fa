"""The four kinds of advice."""

# Most severe first. `unknown` stands in for `open` where the results do not show that a zone is safe.
CLOSE, WATCH, UNKNOWN, OPEN = ADVICE = ("close", "watch", "unknown", "open")
URGENCY = {advice: rank for rank, advice in enumerate(ADVICE)}

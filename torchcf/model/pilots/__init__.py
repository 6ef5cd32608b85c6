"""From pilots to an estimate: what is sent and received, the estimators, and how they are fitted."""

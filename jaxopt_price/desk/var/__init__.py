"""Historical value at risk, by full revaluation."""

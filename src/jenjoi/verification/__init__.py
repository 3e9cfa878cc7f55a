"""How good an analysis is, judged without a truth: at stations that it was not given."""

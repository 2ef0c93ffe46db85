# devtools and pak run this before they build, while the rest of the checkout is still at hand.
source("tools/carry_python.R")

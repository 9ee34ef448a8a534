"""How the codec runs a model: traced plans, and the two back ends that replay them."""

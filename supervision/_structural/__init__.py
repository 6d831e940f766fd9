"""From a model's equations to its ARRs, their signatures and the sensors that would add to them."""

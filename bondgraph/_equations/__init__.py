"""From acausal equations to sorted ones: matching, index reduction and closed forms."""

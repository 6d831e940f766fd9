"""Laws: parsing them, rearranging them and evaluating them, once per distinct law."""

"""Series, charging sessions and homes from files as their publishers export them."""

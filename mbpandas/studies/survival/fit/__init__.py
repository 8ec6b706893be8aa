"""Join a fit's weights to the follow-up, and name the estimates."""

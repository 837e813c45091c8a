"""Day after day: rolling plans, household control and MQTT."""

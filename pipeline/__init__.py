"""All that touches a person: commands, parameters, stages, readers and reports."""

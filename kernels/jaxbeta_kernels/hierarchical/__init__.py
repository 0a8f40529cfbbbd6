"""The hierarchical dynamic beta model of da-Silva and Migon, and two exact samplers for it."""

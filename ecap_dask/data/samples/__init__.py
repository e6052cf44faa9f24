"""What is known of the samples: tables of responses and covariates, and matching them to X by id."""

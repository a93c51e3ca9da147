"""From a dataset to acquisitions, and from results to derivatives."""

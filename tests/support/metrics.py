from prometheus_client.parser import text_string_to_metric_families


def series(service, name):
    """The labels and the value of each of the service's series of that name."""
    families = text_string_to_metric_families(service.get("/metrics"))
    return [
        (found.labels, found.value) for family in families for found in family.samples if found.name == name
    ]


def sample(service, name, **wanted):
    """The sum of the series that have these labels."""
    return sum(value for labels, value in series(service, name) if wanted.items() <= labels.items())

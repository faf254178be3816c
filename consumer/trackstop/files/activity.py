"""When a log's exposures and events came, as a consumer would have noted it."""

import numpy as np

from trackstop.files.assembly import with_metric
from trackstop.files.database import Database
from trackstop.model.counts import FIRST_HOURLY_EPOCH, Activity, Counts, activity_width
from trackstop.model.experiment import Experiment, deciding_streams
from trackstop.model.units import Micros


def with_activity(counts: Counts, experiment: Experiment, database: Database, until: Micros) -> Counts:
    """From the tables of `count_log`."""
    width, names = activity_width(experiment.metric, experiment.lateness), experiment.sources
    numbered = (
        f"SELECT epoch, min(ts), max(ts) + 1 FROM users WHERE epoch < {FIRST_HOURLY_EPOCH} GROUP BY epoch"
    )
    epochs = {epoch: (first, last) for epoch, first, last in database.run(numbered)}
    by_bin = f"SELECT greatest(ts, 0) // {width} AS bin, count(*) AS number FROM {{}} GROUP BY bin"
    database.run(f"CREATE TABLE exposure_bins AS {by_bin.format('exposures')}")
    for metric in deciding_streams(experiment.all_metrics):
        events = f"conversions WHERE name = {names.index(metric.source)}"
        if metric.reducer.takes_values:
            events += " AND value <> 0"
        rows = database.run(f"""SELECT bin, coalesce(exposure_bins.number, 0), coalesce(events.number, 0)
            FROM exposure_bins FULL JOIN ({by_bin.format(events)}) AS events USING (bin) ORDER BY bin""")
        bins, exposures, heard = np.array(rows, np.float64).reshape(-1, 3).T
        activity = Activity(
            width=width,
            bins=bins.astype(np.int64),
            exposures=exposures,
            events=heard,
            until=until,
            epochs=epochs,
        )
        counts = with_metric(counts, metric.label, activity=activity)
    return counts

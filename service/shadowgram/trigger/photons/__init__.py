"""The first stage: recent events, live time, showers and attitude. It hands on the counts of any interval."""

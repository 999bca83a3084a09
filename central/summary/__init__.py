"""The figures of every day: tonnes, hours run and availability, by day, month and year."""

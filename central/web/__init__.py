"""The read-only web view, from all gateways down to one hour's samples, and `/metrics` for Prometheus.

`server` runs the Flask application from `app`, configured by `settings`. `access` checks every request, with
the logins in `users`. The routes are in `pages`, `history_pages`, `downloads` and `metrics`. Each page of a
gateway gets a `PageContext` from `page_context`, and its time range from `span`. `fleet` caches each
gateway's results, which `years` calculates. `trend` reads one channel into the `Trend` of `series`, `records`
checks signed records and unpacks their samples, and `live` gives the latest values. `charts` and `formatting`
prepare the data for `templates/` and `static/view.js`.
"""

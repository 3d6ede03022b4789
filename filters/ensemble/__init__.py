"""The square-root ensemble filter."""

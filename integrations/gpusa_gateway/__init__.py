"""An OpenAI-compatible proxy that releases requests to engines in planned order.

Its supported interface is the `gpusa-gateway` command and the HTTP routes.
"""

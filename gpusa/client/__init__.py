"""Measuring and loading an OpenAI-compatible server."""

from gpusa.client.endpoint import allow_many_sockets as allow_many_sockets
from gpusa.client.endpoint import base_url as base_url
from gpusa.client.endpoint import session as session
from gpusa.client.stream import Stream as Stream
from gpusa.client.stream import Usage as Usage

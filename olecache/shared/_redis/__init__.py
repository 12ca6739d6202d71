"""The backend for Redis and Valkey.

backend      `Backend`'s operations, as plain reads and as scripts
scripts      the stored format, and the Lua that changes it
client       retries, deadlines, and updates that apply at most once
subscription the socket on which the server signals changes
connections  a connection and a pool, for threads and for coroutines
discovery    the server's address, from a URL, Sentinel or Cluster
"""

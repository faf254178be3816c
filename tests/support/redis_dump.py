"""A Redis's content as plain commands that any Redis accepts."""


def dump_commands(client, *, leave_out):
    """One command for each key that `leave_out` does not pick, as text that JSON can hold."""
    keys = (key for key in sorted(client.scan_iter()) if not leave_out(key))
    return [[part.decode("latin-1") for part in _command(client, key)] for key in keys]


def _command(client, key):
    match client.type(key):
        case b"hash":
            return [b"HSET", key, *(part for pair in client.hgetall(key).items() for part in pair)]
        case b"zset":
            pairs = client.zrange(key, 0, -1, withscores=True)
            return [b"ZADD", key, *(part for name, score in pairs for part in (b"%d" % score, name))]
        case b"list":
            return [b"RPUSH", key, *client.lrange(key, 0, -1)]
        case b"set":
            return [b"SADD", key, *client.smembers(key)]
        case _:
            return [b"SET", key, client.get(key)]

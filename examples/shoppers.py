"""Simulated visitors for shop.py: python shoppers.py [PORT]"""

import random
import sys
import time
from contextlib import closing
from http.client import HTTPConnection

VISITORS = 2_000

port = int(sys.argv[1]) if len(sys.argv) > 1 else 8000
with closing(HTTPConnection("127.0.0.1", port)) as shop:
    for _ in range(VISITORS):
        shop.request("GET", "/")
        response = shop.getresponse()
        buying_rate = 0.35 if b"Pay now" in response.read() else 0.15
        if random.random() < buying_rate:
            shop.request("POST", "/", headers={"Cookie": response.headers["Set-Cookie"].partition(";")[0]})
            shop.getresponse().read()
        time.sleep(0.002)
print(f"{VISITORS:,} visitors have been to the shop.")

"""A Flask shop that takes any number of coupons. Usage: checkout_server.py PORT"""

import secrets
import sys
from collections import defaultdict

import waitress
from flask import Flask, abort, redirect, session

app = Flask(__name__)
app.secret_key = secrets.token_bytes(32)
coupons = defaultdict(list)


def basket():
    return coupons[session.get("id") or abort(401)]


@app.get("/")
def home():
    session.setdefault("id", secrets.token_hex(16))
    session["visits"] = session.get("visits", 0) + 1  # So Flask issues a new cookie each time.
    return "<!doctype html><title>Shop</title><h1>Shop</h1>\n"


@app.post("/login")
def login():
    session["id"] = secrets.token_hex(16)
    return "welcome\n"


@app.post("/coupon")
def redeem():
    basket().append("10% off")
    return "10% off\n"


@app.get("/basket")
def show_basket():
    return {"coupons": len(basket())}


@app.post("/buy")
def buy():
    return redirect("/checkout", 307)


@app.post("/checkout")
def checkout():
    used = len(basket())
    basket().clear()
    return f"paid, coupons used: {used}\n"


def serve(port):
    server = waitress.create_server(app, host="127.0.0.1", port=port, threads=24)
    print("listening on port", server.effective_port, flush=True)
    server.run()


if __name__ == "__main__":
    serve(int(sys.argv[1]))

"""walrus, whose models are ordered by SORT with BY, and its consumer groups. Readers are on the second node."""

import sys
from concurrent.futures import ThreadPoolExecutor

from walrus import Database, IntegerField, Model, TextField
from worker_process import limit_time

limit_time()
first, second = (Database.from_url(url) for url in sys.argv[1:])


def model_on(database):
    class Person(Model):
        __database__ = database
        name = TextField(primary_key=True)
        city = TextField(index=True)
        age = IntegerField(index=True)

    return Person


def names(people):
    return [person.name for person in people]


written, read = model_on(first), model_on(second)
for name, city, age in ("ada", "Oslo", 36), ("bo", "Lima", 9), ("cy", "Oslo", 100), ("di", "Bern", 20):
    written.create(name=name, city=city, age=age)
assert names(read.query(order_by=read.age)) == ["bo", "di", "ada", "cy"]
assert names(read.query(read.age < 50, order_by=read.city)) == ["di", "bo", "ada"]
assert names(read.query((read.city == "Oslo") | (read.age < 10), order_by=read.age.desc())) == ["cy", "ada", "bo"]

ids = first.Set("ids")
ids.add(1, 2, 3)
first.mset({"rank:1": 30, "rank:2": 10, "rank:3": 20, "label:1": "a", "label:2": "b", "label:3": "c"})
assert ids.sort(pattern="rank:*", get_pattern="label:*", alpha=False, store="labels") == 3
assert list(second.List("labels")) == [b"b", b"c", b"a"]

group = second.consumer_group("readers", ["events"])
group.create(mkstream=True)
with ThreadPoolExecutor() as threads:
    reading = threads.submit(group.events.read, block=100_000)
    event = first.Stream("events").add({"kind": "login"})
    assert reading.result() == [(event, {b"kind": b"login"})]
assert group.events.ack(event) == 1
print("passed")

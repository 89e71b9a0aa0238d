"""Both Redis layers of Django Channels. Senders are on the first node and receivers on the second."""

import asyncio
import sys

from channels_redis.core import RedisChannelLayer
from channels_redis.pubsub import RedisPubSubChannelLayer
from redis.asyncio import Redis
from worker_process import limit_time


async def exchange(layer_type, await_members):
    sender, receiver = (layer_type(hosts=[url]) for url in sys.argv[1:])
    first, second = [await receiver.new_channel() for _ in range(2)]
    for channel in first, second:
        await receiver.group_add("room", channel)
    await await_members()

    async def receive(channel, count):
        return [(await receiver.receive(channel))["number"] for _ in range(count)]

    receiving = asyncio.gather(receive(first, 10), receive(second, 10))
    for number in range(10):
        await sender.group_send("room", {"type": "chat", "number": number})
    assert await receiving == [list(range(10))] * 2

    await receiver.group_discard("room", first)
    await sender.group_send("room", {"type": "chat", "number": 11})
    await sender.send(first, {"type": "chat", "number": 12})
    assert (await receive(first, 1), await receive(second, 1)) == ([12], [11])
    for layer in receiver, sender:
        await layer.flush()


async def main():
    async with Redis.from_url(sys.argv[1]) as redis:

        async def await_stored():
            assert await redis.zcard("asgi:group:room") == 2

        async def await_subscribed():
            """This layer does not wait for the reply to SUBSCRIBE."""
            while not await redis.pubsub_channels("*__group__room"):
                await asyncio.sleep(0.02)

        await exchange(RedisChannelLayer, await_stored)
        # Its flush is a script that deletes what KEYS finds.
        assert await redis.keys("asgi*") == []
        await exchange(RedisPubSubChannelLayer, await_subscribed)


limit_time()
asyncio.run(main())
print("passed")

// node-redis with RESP3: pub/sub and keyspace notifications, on a connection that also runs commands.
// The writer is on the first node, and the listener on the second.

const { deepStrictEqual: same } = require("node:assert");
const { createClient } = require("redis");
const { range, run, until } = require("./program.cjs");

run(async (urls) => {
  const [writer, listener] = await Promise.all(urls.map((url) => createClient({ url, RESP: 3 }).connect()));
  const [plain, matched, sharded, events, expired] = range(5).map(() => []);

  await listener.subscribe("news", (message) => plain.push(message));
  await listener.pSubscribe("n*", (message, channel) => matched.push(`${channel} ${message}`));
  await listener.sSubscribe("shard", (message) => sharded.push(message));
  same([await writer.publish("news", "a"), await writer.publish("notes", "b")], [2, 1]);
  same(await writer.sPublish("shard", "c"), 1);
  same(await writer.multi().set("k", "v").publish("news", "d").exec(), ["OK", 2]);
  same(await writer.eval("return redis.call('PUBLISH', 'news', 'e')"), 2);
  same(await listener.get("k"), "v");
  await until(() => plain.length + matched.length + sharded.length === 8);
  same([plain, matched, sharded], [["a", "d", "e"], ["news a", "notes b", "news d", "news e"], ["c"]]);
  same([await writer.pubSubChannels(), await writer.pubSubNumPat()], [["news"], 1]);

  for (const client of [writer, listener]) await client.configSet("notify-keyspace-events", "KEA");
  await listener.subscribe("__keyspace@0__:cart", (event) => events.push(event));
  await listener.subscribe("__keyevent@0__:expired", (key) => expired.push(key));
  await writer.hSet("cart", "apples", 1);
  await writer.del("cart");
  await writer.multi().rPush("cart", "pear").pExpire("cart", 100).exec();
  await until(() => events.length === 5 && expired.length === 1);
  same([events, expired], [["hset", "del", "rpush", "expire", "expired"], ["cart"]]);

  await Promise.all([writer.close(), listener.close()]);
});

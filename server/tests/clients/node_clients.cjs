// node-redis and ioredis, against the two nodes whose URLs are given.

const { deepStrictEqual: same, rejects } = require("node:assert");
const IoRedis = require("ioredis");
const { createClient, WatchError } = require("redis");

async function main([firstUrl, secondUrl]) {
  const first = await createClient({ url: firstUrl }).connect();
  const second = new IoRedis(secondUrl);

  same(await first.set("session", "data", { expiration: { type: "EX", value: 100 } }), "OK");
  same(await second.mget("session", "absent"), ["data", null]);
  same(await first.multi().incr("rate").expire("rate", 100).get("absent").exec(), [1, 1, null]);
  same(await second.multi().incr("rate").persist("rate").exec(), [[null, 2], [null, 1]]);

  await first.watch("rate");
  await second.incr("rate");
  await rejects(first.multi().set("rate", "0").exec(), WatchError);

  second.defineCommand("double", { numberOfKeys: 1, lua: "return 2 * redis.call('GET', KEYS[1])" });
  same([await second.double("rate"), await second.double("rate")], [6, 6]);
  same(await first.eval("return {KEYS[1], ARGV[1]}", { keys: ["k"], arguments: ["a"] }), ["k", "a"]);

  const keys = [];
  for await (const page of first.scanIterator()) keys.push(...page);
  same(keys.sort(), ["rate", "session"]);
  same((await second.scanStream().toArray()).flat().sort(), keys);
  same((await first.clientInfo()).db, 0);

  await Promise.all([first.close(), second.quit()]);
  console.log("passed");
}

main(process.argv.slice(2));

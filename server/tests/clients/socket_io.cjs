// Socket.IO's Redis adapter, plain and sharded, with one Socket.IO server on each node.

const { deepStrictEqual: same } = require("node:assert");
const { once } = require("node:events");
const { createServer } = require("node:http");
const { createAdapter, createShardedAdapter } = require("@socket.io/redis-adapter");
const { createClient } = require("redis");
const { Server } = require("socket.io");
const { io } = require("socket.io-client");
const { run, until } = require("./program.cjs");

async function serve(url, adapterOf) {
  const [publisher, subscriber] = await Promise.all([0, 1].map(() => createClient({ url }).connect()));
  const http = createServer();
  const server = new Server(http, { adapter: adapterOf(publisher, subscriber) });
  server.on("connection", (socket) => {
    socket.data.name = socket.handshake.auth.name;
    socket.join(socket.handshake.auth.rooms);
  });
  await once(http.listen(0, "127.0.0.1"), "listening");
  return {
    server,
    address: `http://127.0.0.1:${http.address().port}`,
    // The adapter does not wait for its subscriptions. They are in force once a later command has its reply.
    awaitSubscriptions: () => subscriber.ping(),
    close: async () => {
      await server.close();
      await subscriber.ping();
      await Promise.all([publisher.close(), subscriber.close()]);
    },
  };
}

async function join(host, name, rooms) {
  const socket = io(host.address, { auth: { name, rooms }, forceNew: true });
  const news = [];
  socket.on("news", (item) => news.push(item)).on("name", (reply) => reply(name));
  await once(socket, "connect");
  await host.awaitSubscriptions();
  return { socket, news };
}

async function exchange(urls, adapterOf) {
  const hosts = await Promise.all(urls.map((url) => serve(url, adapterOf)));
  const [first, second] = hosts.map(({ server }) => server);
  const users = [await join(hosts[0], "ada", []), await join(hosts[1], "bo", ["red"]), await join(hosts[1], "cy", [])];
  const names = async (room) => (await first.in(room).fetchSockets()).map(({ data }) => data.name).sort();
  same(await first.of("/").adapter.serverCount(), 2);

  const bytes = Buffer.from([0, 255, 13, 10]);
  first.emit("news", "all");
  first.to("red").emit("news", "red");
  first.except("red").emit("news", "not red");
  first.emit("news", bytes);
  await until(() => users.every(({ news }) => news.length === 3));
  same(users.map(({ news }) => news), ["not red", "red", "not red"].map((item) => ["all", item, bytes]));

  same([await names([]), await names("red")], [["ada", "bo", "cy"], ["bo"]]);
  same((await first.timeout(60_000).emitWithAck("name")).sort(), ["ada", "bo", "cy"]);
  first.in("red").socketsJoin("blue");
  await until(async () => (await names("blue")).includes("bo"));

  first.on("double", (number, reply) => reply(2 * number));
  same(await second.serverSideEmitWithAck("double", 21), [42]);

  first.disconnectSockets(true);
  await until(() => users.every(({ socket }) => socket.disconnected));
  for (const host of hosts) await host.close();
}

run(async (urls) => {
  await exchange(urls, createAdapter);
  await exchange(urls, createShardedAdapter);
});

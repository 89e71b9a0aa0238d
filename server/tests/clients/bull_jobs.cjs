// Bull, which waits in BRPOPLPUSH and reports by pub/sub. The producer is on the first node, the worker on the second.

const { deepStrictEqual: same, ok, rejects } = require("node:assert");
const Queue = require("bull");
const { range, run, until } = require("./program.cjs");

run(async (urls) => {
  const [queue, worker] = urls.map((url) => new Queue("jobs", url));
  const completed = new Set();
  queue.on("global:completed", (id) => completed.add(id));
  await until(async () => (await worker.client.pubsub("NUMSUB", "bull:jobs:completed"))[1] === 1);

  let turns = 0;
  const processors = {
    turn: () => ++turns,
    add: ({ data }) => data.left + data.right,
    now: () => Date.now(),
    failTwice: ({ attemptsMade }) => {
      if (attemptsMade < 2) throw new Error("as planned");
      return attemptsMade;
    },
  };

  const ranked = await queue.addBulk([3, 1, 2].map((priority) => ({ name: "turn", data: {}, opts: { priority } })));
  worker.process("*", async (job) => processors[job.name](job));
  same(await Promise.all(ranked.map((job) => job.finished())), [3, 1, 2]);

  const sums = await Promise.all(range(20).map((left) => queue.add("add", { left, right: 1 })));
  await until(() => sums.every((job) => completed.has(job.id)));
  same(await Promise.all(sums.map((job) => job.finished())), range(20).map((left) => left + 1));

  const sentAt = Date.now();
  const delayed = await queue.add("now", {}, { delay: 1000 });
  const retried = await queue.add("failTwice", {}, { attempts: 3, backoff: 100 });
  const failed = await queue.add("failTwice", {});
  await rejects(failed.finished(), /as planned/);
  await until(() => completed.has(retried.id) && completed.has(delayed.id));
  same(await retried.finished(), 2);
  ok((await delayed.finished()) >= sentAt + 1000);

  same(await queue.getJobCounts(), { waiting: 0, active: 0, completed: 25, failed: 1, delayed: 0, paused: 0 });
  await Promise.all([worker.close(), queue.close()]);
});

// BullMQ. Producers and listeners are on the first node, and the worker on the second.

const { deepStrictEqual: same, ok, rejects } = require("node:assert");
const { FlowProducer, Queue, QueueEvents, Worker } = require("bullmq");
const { range, run, until } = require("./program.cjs");

run(async ([firstUrl, secondUrl]) => {
  const [first, second] = [firstUrl, secondUrl].map((url) => ({ connection: { url } }));
  const [queue, flows] = [new Queue("jobs", first), new FlowProducer(first)];
  const events = new QueueEvents("jobs", { ...first, lastEventId: "0" });
  const resultOf = (job) => job.waitUntilFinished(events);
  const progress = [];
  events.on("progress", ({ data }) => progress.push(data));

  let turns = 0;
  const processors = {
    turn: () => ++turns,
    add: ({ data }) => data.left + data.right,
    now: () => Date.now(),
    total: async (job) => Object.values(await job.getChildrenValues()).reduce((sum, each) => sum + each),
    failTwice: async (job) => {
      await job.updateProgress(job.attemptsMade);
      if (job.attemptsMade < 2) throw new Error("as planned");
      return job.attemptsMade;
    },
  };

  const ranked = await queue.addBulk([3, 1, 2].map((priority) => ({ name: "turn", opts: { priority } })));
  const worker = new Worker("jobs", async (job) => processors[job.name](job), second);
  same(await Promise.all(ranked.map(resultOf)), [3, 1, 2]);

  for (const left of range(20)) same(await resultOf(await queue.add("add", { left, right: 1 })), left + 1);

  const sentAt = Date.now();
  const delayed = await queue.add("now", {}, { delay: 1000 });
  const retried = await queue.add("failTwice", {}, { attempts: 3, backoff: { type: "exponential", delay: 100 } });
  same(await resultOf(retried), 2);
  await until(() => progress.length === 3);
  same(progress, [0, 1, 2]);
  ok((await resultOf(delayed)) >= sentAt + 1000);
  await rejects(resultOf(await queue.add("failTwice", {}, { attempts: 2 })), /as planned/);

  const children = range(5).map((left) => ({ name: "add", queueName: "jobs", data: { left, right: left } }));
  same(await resultOf((await flows.add({ name: "total", queueName: "jobs", children })).job), 20);

  await queue.pause();
  const held = await queue.add("add", { left: 2, right: 2 });
  same(await held.getState(), "waiting");
  await queue.resume();
  same(await resultOf(held), 4);

  const counts = await queue.getJobCounts("completed", "failed", "active", "delayed");
  same(counts, { completed: 32, failed: 1, active: 0, delayed: 0 });
  same((await queue.clean(0, 10, "failed")).length, 1);
  await Promise.all([worker.close(), events.close(), flows.close()]);
  await queue.obliterate();
  same(await queue.getCompletedCount(), 0);
  await queue.close();
});

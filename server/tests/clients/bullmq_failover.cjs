// BullMQ under load while a third node dies. Producers are on the first node, and workers on the second.
//
// It prints "loaded" when the node may be killed, and expects SIGUSR2 when the cluster has recovered.

const { deepStrictEqual: same, ok } = require("node:assert");
const { setTimeout: sleep } = require("node:timers/promises");
const { Queue, Worker } = require("bullmq");
const { range, run, until } = require("./program.cjs");

const PRODUCERS = 3;
const WORKERS = 4;
// Enough that some have their keys on each node.
const QUIET_QUEUES = 12;
const JOBS_BEFORE_AND_AFTER = 200;
const WAKE_LIMIT_MS = 20_000;

// A worker blocks for an hour, so a timeout cannot hide a lost wake-up. The stalled check recovers a
// job whose move to active was in doubt.
const WORKER_OPTIONS = { drainDelay: 3600, lockDuration: 2000, stalledInterval: 1000, maxStalledCount: 100 };
// BullMQ counts an error while it completes a job as a failed attempt.
const JOB_OPTIONS = { attempts: 100 };

const FAILOVER_ERROR = /^(INDOUBT|TRYAGAIN|CLUSTERDOWN)/;
// What BullMQ says of a job whose lock ran out in the failover, or whose completion was in doubt.
const LOST_JOB_ERROR = /^(Missing lock|Lock mismatch|could not renew lock)|is not in the active state/;

function tolerate(error) {
  if (FAILOVER_ERROR.test(error.message) || LOST_JOB_ERROR.test(error.message)) return;
  console.error(error);
  process.exit(1);
}

// A queue and its workers. A job named "hold" keeps its worker until `release` is called.
function open(name, workerCount, [firstUrl, secondUrl]) {
  const holders = new Set();
  let release;
  const released = new Promise((resolve) => (release = resolve));
  const workers = range(workerCount).map((number) => {
    const processJob = async (job) => {
      if (job.name !== "hold") return 2 * job.data.number;
      holders.add(number);
      await released;
    };
    return new Worker(name, processJob, { ...WORKER_OPTIONS, connection: { url: secondUrl } }).on("error", tolerate);
  });
  const queue = new Queue(name, { connection: { url: firstUrl }, defaultJobOptions: JOB_OPTIONS });
  return { queue: queue.on("error", tolerate), workers, holders, release };
}

// Adds jobs until `stop` is called, and lists those whose `add` was acknowledged.
function startLoad(queue) {
  const acknowledged = [];
  let [count, isRunning] = [0, true];
  const producers = range(PRODUCERS).map(async () => {
    while (isRunning) {
      await queue.add("double", { number: count++ }).then((job) => acknowledged.push(job), tolerate);
      await sleep(10);
    }
  });
  const stop = async () => {
    isRunning = false;
    await Promise.all(producers);
  };
  return { acknowledged, stop };
}

async function checkAllComplete(queue, acknowledged) {
  await until(async () => (await queue.getJobCountByTypes("waiting", "active", "delayed")) === 0);
  same(await queue.getFailedCount(), 0);
  const completed = new Map((await queue.getCompleted()).map((job) => [job.id, job.returnvalue]));
  same(acknowledged.filter((job) => completed.get(job.id) !== 2 * job.data.number).map((job) => job.id), []);
}

// Each job holds the worker that takes it, so the next one has to wake another.
async function checkEveryWorkerWakes({ queue, workers, holders, release }) {
  for (const held of range(workers.length)) {
    await queue.add("hold", {});
    const deadline = Date.now() + WAKE_LIMIT_MS;
    await until(() => holders.size > held || Date.now() > deadline);
    ok(holders.size > held, `a worker of ${queue.name} is blocked beside a waiting job`);
  }
  release();
}

run(async (urls) => {
  const recovered = new Promise((resolve) => process.once("SIGUSR2", resolve));
  // Their workers block before the failure, and get their first job after it.
  const quiet = range(QUIET_QUEUES).map((number) => open(`quiet${number}`, 1, urls));
  await Promise.all(quiet.map(({ workers }) => new Promise((resolve) => workers[0].once("drained", resolve))));

  const busy = open("busy", WORKERS, urls);
  const load = startLoad(busy.queue);
  await until(async () => (await busy.queue.getCompletedCount()) >= JOBS_BEFORE_AND_AFTER);
  console.log("loaded");

  await recovered;
  const wanted = load.acknowledged.length + JOBS_BEFORE_AND_AFTER;
  await until(() => load.acknowledged.length >= wanted);
  await load.stop();
  await checkAllComplete(busy.queue, load.acknowledged);

  const all = [busy, ...quiet];
  await Promise.all(all.map(checkEveryWorkerWakes));
  await Promise.all(all.flatMap(({ queue, workers }) => [queue, ...workers]).map((each) => each.close()));
});

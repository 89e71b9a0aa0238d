// Prints how many jobs BullMQ completes a second. The arguments are the producer's URL, the worker's, the seconds,
// and how many jobs each of the two has in flight.

const { setTimeout: sleep } = require("node:timers/promises");
const { Queue, Worker } = require("bullmq");

const MOST_WAITING = 1000;
const WARM_UP_MS = 1000;

function fail(error) {
  console.error(error);
  process.exit(1);
}

async function main([producerUrl, workerUrl, seconds, inFlight]) {
  let [added, completed, isRunning] = [0, 0, true];
  const queue = new Queue("jobs", { connection: { url: producerUrl } }).on("error", fail);
  const worker = new Worker("jobs", async () => {}, { connection: { url: workerUrl }, concurrency: +inFlight });
  worker.on("completed", () => completed++).on("error", fail);

  const producers = Array.from({ length: +inFlight }, async () => {
    while (isRunning) {
      if (added - completed >= MOST_WAITING) await sleep(5);
      else await queue.add("job", { number: added++ }, { removeOnComplete: true });
    }
  });

  await sleep(WARM_UP_MS);
  const [before, startedAt] = [completed, performance.now()];
  await sleep(1000 * seconds);
  console.log((1000 * (completed - before)) / (performance.now() - startedAt));

  isRunning = false;
  await Promise.all(producers);
  await Promise.all([worker.close(), queue.close()]);
}

main(process.argv.slice(2));

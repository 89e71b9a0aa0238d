// What the Node programs share.

const { setTimeout: sleep } = require("node:timers/promises");

const LIMIT_MS = 120_000;

// Runs `main` with the nodes' URLs, and exits without waiting for timers that a library has left.
async function run(main) {
  setTimeout(() => {
    throw new Error(`not done after ${LIMIT_MS} ms`);
  }, LIMIT_MS).unref();
  await main(process.argv.slice(2));
  console.log("passed");
  process.exit(0);
}

async function until(isDone) {
  while (!(await isDone())) await sleep(10);
}

function range(length) {
  return Array.from({ length }, (_, number) => number);
}

module.exports = { range, run, until };

// What the benchmarks do with a node-opcua session. A node is [nodeId, dataType, expected value].
"use strict";

// Seconds on the monotonic clock, which Python's time.monotonic() reads too.
const now = () => Number(process.hrtime.bigint()) / 1e9;
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const valueOf = ([nodeId]) => ({ nodeId, attributeId: 13 });

function check(node, reading) {
  if (!reading.statusCode.isGood() || reading.value.value !== node[2]) {
    throw new Error(`${node[0]} is ${reading.value.value} (${reading.statusCode.name})`);
  }
}

// Seconds for one Read of all the nodes.
exports.read = async ({ opcua, session }, nodes) => {
  const items = nodes.map((node) => new opcua.ReadValueId(valueOf(node)));
  const start = now();
  const readings = await session.read(items);
  const seconds = now() - start;
  nodes.forEach((node, index) => check(node, readings[index]));
  return seconds;
};

// Reads without pause until `stopReading`, which gives the number of Reads.
exports.startReading = ({ opcua, session, state }, nodes) => {
  const items = nodes.map((node) => new opcua.ReadValueId(valueOf(node)));
  state.reading = true;
  state.reads = (async () => {
    let count = 0;
    for (; state.reading; count++) {
      (await session.read(items)).forEach((reading, index) => check(nodes[index], reading));
    }
    return count;
  })();
  state.reads.catch(() => {}); // `stopReading` reports it
};

exports.stopReading = ({ state }) => {
  state.reading = false;
  return state.reads;
};

// Monitors the nodes, waits for each one's first value, and gives the publishing interval.
exports.subscribe = async ({ opcua, session, state }, nodes, interval) => {
  const subscription = await session.createSubscription2({
    requestedPublishingInterval: interval,
    requestedMaxKeepAliveCount: 10,
    requestedLifetimeCount: 6000,
    maxNotificationsPerPublish: 0,
    publishingEnabled: true,
  });
  const group = opcua.ClientMonitoredItemGroup.create(
    subscription,
    nodes.map(valueOf),
    { samplingInterval: 0, queueSize: 1, discardOldest: true },
    opcua.TimestampsToReturn.Both,
  );
  const first = new Map();
  state.changes = [];
  group.on("changed", (item, reading, index) => {
    if (!first.has(index)) first.set(index, reading);
    else state.changes.push([nodes[index][0], reading.statusCode.name, reading.value.value, now()]);
  });
  await new Promise((resolve, reject) => group.on("initialized", resolve).on("err", reject));
  for (const deadline = now() + 60; first.size < nodes.length; await pause(50)) {
    if (now() > deadline) throw new Error(`only ${first.size} items gave a first value`);
  }
  nodes.forEach((node, index) => check(node, first.get(index)));
  return subscription.publishingInterval;
};

// Each is [nodeId, status, value, when it came], once there are `count` or 10 s have passed.
exports.changes = async ({ state }, count) => {
  for (const deadline = now() + 10; state.changes.length < count && now() < deadline; ) {
    await pause(50);
  }
  return state.changes;
};

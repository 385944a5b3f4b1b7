// node-opcua as a long-lived subprocess of the Python tests (see tests/support/opcua.py).
// Each line in is {script, args, connection}; each line out is {result} or {error}.
"use strict";

const path = require("node:path");
const readline = require("node:readline");

const answer = process.stdout.write.bind(process.stdout);
console.log = console.info = console.warn = console.error; // node-opcua logs to standard output

const opcua = require("node-opcua");

const AsyncFunction = (async () => {}).constructor;
const folder = process.argv[2];
const connections = new Map();
const managers = new Map();

// Any node-opcua value as JSON: status codes by name, times as Unix seconds, bytes as hex.
function plain(value) {
  if (value === null || value === undefined) return null;
  if (typeof value !== "object") return value;
  if (value instanceof opcua.StatusCode) return value.name;
  if (value instanceof Date) return value.getTime() / 1000;
  if (value instanceof opcua.NodeId) return value.toString();
  if (value instanceof opcua.LocalizedText) return value.text;
  if (value instanceof opcua.QualifiedName) return value.name;
  if (value instanceof opcua.Variant) return plain(value.value);
  if (value instanceof opcua.DataValue) {
    return {
      value: plain(value.value),
      status: plain(value.statusCode),
      type: opcua.DataType[value.value.dataType],
      source_time: plain(value.sourceTimestamp),
      server_time: plain(value.serverTimestamp),
    };
  }
  if (Buffer.isBuffer(value)) return value.toString("hex");
  if (Array.isArray(value) || ArrayBuffer.isView(value)) return Array.from(value, plain);
  const fields = Object.entries(value).filter(([key]) => !key.startsWith("_"));
  return Object.fromEntries(fields.map(([key, each]) => [key, plain(each)]));
}

// One certificate for each identity. It accepts only servers that it was told to trust.
async function certificateManager(identity) {
  if (!managers.has(identity)) {
    const manager = new opcua.OPCUACertificateManager({
      rootFolder: path.join(folder, identity),
      automaticallyAcceptUnknownCertificate: false,
    });
    await manager.initialize();
    managers.set(identity, manager);
  }
  return managers.get(identity);
}

async function connect({ name, url, policy, mode, user, password, identity, trust, options }) {
  const manager = await certificateManager(identity);
  if (trust) await manager.trustCertificate(Buffer.from(trust, "hex"));
  const client = opcua.OPCUAClient.create({
    applicationName: identity,
    clientCertificateManager: manager,
    securityPolicy: opcua.SecurityPolicy[policy.replace(/^(Aes\d+)(Sha256)/, "$1_$2_")],
    securityMode: opcua.MessageSecurityMode[mode],
    endpointMustExist: true,
    connectionStrategy: { maxRetry: 0 },
    requestedSessionTimeout: 300000,
    ...options,
  });
  const login = user
    ? { type: opcua.UserTokenType.UserName, userName: user, password }
    : { type: opcua.UserTokenType.Anonymous };
  try {
    await client.connect(url);
    connections.set(name, { client, session: await client.createSession(login), state: {} });
  } catch (error) {
    await client.disconnect();
    throw error;
  }
}

async function disconnect(name) {
  const { client } = connections.get(name);
  connections.delete(name);
  await client.disconnect();
}

async function main() {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const { script, args, connection } = JSON.parse(line);
    const scope = {
      opcua, plain, require, connect, disconnect, ...connections.get(connection), ...args,
    };
    try {
      const result = await new AsyncFunction(...Object.keys(scope), script)(...Object.values(scope));
      answer(JSON.stringify({ result: plain(result) }) + "\n");
    } catch (error) {
      answer(JSON.stringify({ error: String(error?.stack ?? error) }) + "\n");
    }
  }
  process.exit(0);
}

main();

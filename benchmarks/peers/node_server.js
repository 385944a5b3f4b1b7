// A node-opcua server on loopback: PORT NODES.json
"use strict";

const fs = require("node:fs");
const path = require("node:path");
const opcua = require("../../tests/clients/node_modules/node-opcua");

async function serve(port, file) {
  const nodes = JSON.parse(fs.readFileSync(file));
  const manager = (name) =>
    new opcua.OPCUACertificateManager({ rootFolder: path.join(path.dirname(file), name) });
  const server = new opcua.OPCUAServer({
    port,
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    securityPolicies: [opcua.SecurityPolicy.None],
    securityModes: [opcua.MessageSecurityMode.None],
    serverCertificateManager: manager("server-certificates"),
    userCertificateManager: manager("user-certificates"),
    serverCapabilities: { operationLimits: { maxNodesPerRead: nodes.length } },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const namespace = space.registerNamespace("urn:benchmark");
  const folders = new Map();
  for (const [nodeId, dataType, value] of nodes) {
    const [device, ...name] = nodeId.replace("ns=2;s=", "").split(".");
    if (!folders.has(device)) {
      const organizedBy = space.rootFolder.objects;
      folders.set(device, namespace.addObject({ organizedBy, browseName: device }));
    }
    const componentOf = folders.get(device);
    namespace
      .addVariable({ componentOf, nodeId, browseName: name.join("."), dataType })
      .setValueFromSource({ dataType, value });
  }
  await server.start();
}

serve(Number(process.argv[2]), process.argv[3]);

// A treatment console in miniature, which knows nothing of reopt but its .proto.
// usage: node console.js HOST:PORT CASE RTSTRUCT
"use strict";

const { randomUUID } = require("node:crypto");
const { readFileSync } = require("node:fs");
const { join } = require("node:path");
const { promisify } = require("node:util");
const grpc = require("@grpc/grpc-js");
const loader = require("@grpc/proto-loader");

const proto = loader.loadSync(join(__dirname, "../../proto/reopt/v1/reopt.proto"), { enums: String, defaults: true });
const { ReoptService } = grpc.loadPackageDefinition(proto).reopt.v1;

async function main(address, caseId, rtstruct) {
  if (!rtstruct) throw new Error("usage: node console.js HOST:PORT CASE RTSTRUCT");
  const service = new ReoptService(address, grpc.credentials.createInsecure());
  const call = (name, request) => promisify(service[name]).call(service, request, { deadline: Date.now() + 60_000 });

  await call("LoadCase", { caseId }); // while the patient walks in
  const { result } = await call("ReOptimize", {
    caseId,
    contourFiles: [{ name: "today.dcm", content: readFileSync(rtstruct) }],
    requestId: randomUUID(), // send the same id again to retry safely
  });

  for (const { severity, text } of result.findings) console.log(`${severity}: ${text}`);
  result.goals.forEach((goal, index) => {
    const values = [result.scheduled.goals[index], goal].map((g) => `${g.value.toFixed(1)}${g.met ? "" : " MISSED"}`);
    console.log(`${goal.structure} ${goal.goal}: scheduled ${values[0]}, adapted ${values[1]}`);
  });
  console.log(`Patient ${result.patientId}: ${result.segments} segments, ${result.monitorUnits.toFixed(1)} MU`);
  console.log(`${result.status}, ${result.recommended}`);
}

main(...process.argv.slice(2)).catch((error) => {
  console.error(error.details ?? error.message);
  process.exitCode = 1;
});

// Carries a charge point's messages over ocpp-rpc, whose strict mode holds each against the OCPP 1.6 schemas.
// The test reads and writes them as lines of JSON. Arguments: the address, the identity and the password.
const readline = require("node:readline");
const { RPCClient } = require("ocpp-rpc");

const [endpoint, identity, password] = process.argv.slice(2);
const options = { endpoint, identity, password, protocols: ["ocpp1.6"], strictMode: true, reconnect: false };
const client = new RPCClient(options);
const tell = (frame) => console.log(JSON.stringify(frame));
const waiting = new Map();

client.on("strictValidationFailure", ({ method, error }) => tell(["invalid", `${method}: ${error.message}`]));
client.on("badMessage", ({ error }) => tell(["invalid", error.message]));
client.on("close", () => process.exit());
client.handle(({ messageId, method, params }) => {
  tell([2, messageId, method, params]);
  return new Promise((resolve) => waiting.set(messageId, resolve));
});

client.connect().then(async () => {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [type, id, ...rest] = JSON.parse(line);
    if (type === 3) waiting.get(id)(rest[0]);
    else client.call(...rest).then((result) => tell([3, id, result]), (error) => tell([4, id, error.message]));
  }
  process.exit();
});

// Prints what OpenFeature's typed getters give in Node: node server.js SIDECAR_URL
import { OFREPProvider } from "@openfeature/ofrep-provider";
import { OpenFeature } from "@openfeature/server-sdk";

await OpenFeature.setProviderAndWait(new OFREPProvider({ baseUrl: process.argv[2] }));
const client = OpenFeature.getClient();
const found = {};
for (const targetingKey of ["u", "qa", "undefined"]) {
  const context = { targetingKey };
  found[targetingKey] = {
    boolean: await client.getBooleanDetails("boolean", true, context),
    integer: await client.getNumberDetails("integer", -1, context),
    float: await client.getNumberDetails("float", -1, context),
    string: await client.getStringDetails("string", "default", context),
    object: await client.getObjectDetails("object", {}, context),
  };
}
console.log(JSON.stringify(found));
await OpenFeature.close();

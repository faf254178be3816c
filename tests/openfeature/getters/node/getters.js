// Calls track, and prints each typed getter's value and the sidecar's reason: node getters.js SIDECAR_URL USER
import { OFREPProvider } from "@openfeature/ofrep-provider";
import { OpenFeature } from "@openfeature/server-sdk";

const seen = (details) => [details.value, details.flagMetadata.reason];

await OpenFeature.setProviderAndWait(new OFREPProvider({ baseUrl: process.argv[2] }));
const flags = OpenFeature.getClient();
const user = { targetingKey: process.argv[3], app: { build: 7 }, tags: ["beta"] };
flags.track("purchase", user, { value: 1 });
const found = {
  boolean: seen(await flags.getBooleanDetails("boolean", true, user)),
  integer: seen(await flags.getNumberDetails("integer", -1, user)),
  float: seen(await flags.getNumberDetails("float", -1, user)),
  object: seen(await flags.getObjectDetails("object", {}, user)),
};
console.log(JSON.stringify(found));
await OpenFeature.close();

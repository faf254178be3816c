// A shop that asks OpenFeature for the text of its pay button: node shop.js SIDECAR_URL PORT
import { createServer } from "node:http";
import { OFREPProvider } from "@openfeature/ofrep-provider";
import { OpenFeature } from "@openfeature/server-sdk";

const [sidecar, port] = process.argv.slice(2);
await OpenFeature.setProviderAndWait(new OFREPProvider({ baseUrl: sidecar }));
const flags = OpenFeature.getClient();

function button({ user, country, staff, basket }) {
  const context = { targetingKey: user, country, staff: staff === "true", basket: Number(basket) };
  return flags.getStringValue("pay-button", "Continue", context);
}

// flags.track would send nothing.
function pay({ user, order }) {
  const body = JSON.stringify({ type: "conversion", metric: "purchase", user, id: order });
  const sent = fetch(`${sidecar}/v1/events`, { method: "POST", body, signal: AbortSignal.timeout(10_000) });
  return sent.then((answer) => answer.status).catch(() => 503);
}

createServer(async (request, response) => {
  const [path, search] = request.url.split("?");
  const query = Object.fromEntries(new URLSearchParams(search));
  if (path === "/button") response.end(await button(query));
  else response.writeHead(path === "/pay" && request.method === "POST" ? await pay(query) : 404).end();
}).listen(port, "127.0.0.1");

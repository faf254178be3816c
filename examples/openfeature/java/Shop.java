// A shop that asks OpenFeature for the text of its pay button: java -cp 'target/dependency/*' Shop.java SIDECAR_URL PORT
import static java.nio.charset.StandardCharsets.UTF_8;

import com.fasterxml.jackson.databind.ObjectMapper;
import com.sun.net.httpserver.*;
import dev.openfeature.contrib.providers.ofrep.*;
import dev.openfeature.sdk.*;
import java.io.IOException;
import java.net.*;
import java.net.http.*;
import java.time.Duration;
import java.util.*;

public class Shop {
  public static void main(String[] args) throws IOException {
    var sidecar = args[0];
    var options = OfrepProviderOptions.builder().baseUrl(sidecar).build();
    OpenFeatureAPI.getInstance().setProviderAndWait(OfrepProvider.constructProvider(options));
    var flags = OpenFeatureAPI.getInstance().getClient();
    var events = HttpClient.newHttpClient();
    var server = HttpServer.create(new InetSocketAddress("127.0.0.1", Integer.parseInt(args[1])), 0);

    server.createContext("/button", exchange -> {
      var query = query(exchange);
      var context = new MutableContext(query.get("user"))
          .add("country", query.getOrDefault("country", ""))
          .add("staff", "true".equals(query.get("staff")))
          .add("basket", Double.valueOf(query.getOrDefault("basket", "0")));
      reply(exchange, 200, flags.getStringValue("pay-button", "Continue", context));
    });

    // flags.track would send nothing.
    server.createContext("/pay", exchange -> {
      var query = query(exchange);
      var event = Map.of("type", "conversion", "metric", "purchase", "user", query.get("user"), "id", query.get("order"));
      var request = HttpRequest.newBuilder(URI.create(sidecar + "/v1/events"))
          .timeout(Duration.ofSeconds(10))
          .POST(HttpRequest.BodyPublishers.ofByteArray(new ObjectMapper().writeValueAsBytes(event)));
      var answer = events.sendAsync(request.build(), HttpResponse.BodyHandlers.discarding());
      reply(exchange, answer.thenApply(HttpResponse::statusCode).exceptionally(error -> 503).join(), "");
    });

    server.start();
  }

  static Map<String, String> query(HttpExchange exchange) {
    var query = new HashMap<String, String>();
    for (var pair : Objects.toString(exchange.getRequestURI().getRawQuery(), "").split("&")) {
      var parts = pair.split("=", 2);
      if (parts.length == 2) query.put(parts[0], URLDecoder.decode(parts[1], UTF_8));
    }
    return query;
  }

  static void reply(HttpExchange exchange, int status, String text) throws IOException {
    exchange.sendResponseHeaders(status, 0);
    exchange.getResponseBody().write(text.getBytes(UTF_8));
    exchange.close();
  }
}

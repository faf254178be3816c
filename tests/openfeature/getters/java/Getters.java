// Calls track, and prints each typed getter's value and the sidecar's reason: Getters.java SIDECAR_URL USER
import com.fasterxml.jackson.databind.ObjectMapper;
import dev.openfeature.contrib.providers.ofrep.*;
import dev.openfeature.sdk.*;
import java.time.Duration;
import java.util.*;

public class Getters {
  static List<Object> seen(FlagEvaluationDetails<?> details) {
    Object value = details.getValue();
    if (value instanceof Value object) value = object.isStructure() ? object.asStructure().asObjectMap() : null;
    return Arrays.asList(value, details.getFlagMetadata().getString("reason"));
  }

  public static void main(String[] args) throws Exception {
    var patient = Duration.ofMinutes(5);
    var options = OfrepProviderOptions.builder().baseUrl(args[0]).connectTimeout(patient).requestTimeout(patient);
    OpenFeatureAPI.getInstance().setProviderAndWait(OfrepProvider.constructProvider(options.build()));
    var flags = OpenFeatureAPI.getInstance().getClient();
    var user = new MutableContext(args[1])
        .add("app", new MutableStructure().add("build", 7))
        .add("tags", List.of(new Value("beta")));
    flags.track("purchase", user, new MutableTrackingEventDetails(1));
    System.out.println(new ObjectMapper().writeValueAsString(Map.of(
        "boolean", seen(flags.getBooleanDetails("boolean", true, user)),
        "integer", seen(flags.getIntegerDetails("integer", -1, user)),
        "float", seen(flags.getDoubleDetails("float", -1.0, user)),
        "object", seen(flags.getObjectDetails("object", new Value(), user)))));
    OpenFeatureAPI.getInstance().shutdown();
    System.exit(0);
  }
}

import java.nio.charset.StandardCharsets;
import java.util.Base64;
import java.util.List;
import java.util.Map;
import java.util.Set;
import javax.security.auth.callback.Callback;
import javax.security.auth.login.AppConfigurationEntry;
import org.apache.kafka.common.security.auth.AuthenticateCallbackHandler;
import org.apache.kafka.common.security.oauthbearer.OAuthBearerToken;
import org.apache.kafka.common.security.oauthbearer.OAuthBearerValidatorCallback;

/** Takes the kind of token that Amazon's signer makes, for one made-up key and region. It checks no signature. */
public class AcceptSignedUrl implements AuthenticateCallbackHandler {
    private static final List<String> PARTS = List.of(
        "Action=kafka-cluster%3AConnect", "X-Amz-Credential=MADEUPKEY%2F", "%2Feu-west-1%2F", "X-Amz-Signature=");

    record Token(String value, long lifetimeMs) implements OAuthBearerToken {
        public Set<String> scope() { return Set.of(); }
        public String principalName() { return "trackstop"; }
        public Long startTimeMs() { return null; }
    }

    public void handle(Callback[] callbacks) {
        for (Callback callback : callbacks) {
            if (callback instanceof OAuthBearerValidatorCallback login) {
                String url = new String(Base64.getUrlDecoder().decode(login.tokenValue()), StandardCharsets.UTF_8);
                if (PARTS.stream().allMatch(url::contains)) {
                    login.token(new Token(login.tokenValue(), System.currentTimeMillis() + 900_000));
                } else {
                    login.error("invalid_token", null, null);
                }
            }
        }
    }

    public void configure(Map<String, ?> settings, String mechanism, List<AppConfigurationEntry> entries) {}

    public void close() {}
}

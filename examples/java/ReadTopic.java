// Prints the committed records of the bridge's topics as JSON lines, with Apache's libraries alone.
//
//   mvn dependency:copy-dependencies
//   java -cp 'target/dependency/*' ReadTopic.java localhost:9092 miax options-ais.series.latest

import static java.nio.charset.StandardCharsets.UTF_8;

import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.IOException;
import java.io.PrintStream;
import java.math.BigDecimal;
import java.nio.ByteBuffer;
import java.time.Duration;
import java.time.Instant;
import java.time.LocalDate;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.HashMap;
import java.util.HexFormat;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import org.apache.avro.Conversions;
import org.apache.avro.Schema;
import org.apache.avro.data.TimeConversions;
import org.apache.avro.generic.GenericData;
import org.apache.avro.generic.GenericDatumReader;
import org.apache.avro.generic.GenericRecord;
import org.apache.avro.io.DecoderFactory;
import org.apache.avro.message.BinaryMessageDecoder;
import org.apache.avro.message.SchemaStore;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.header.Header;
import org.apache.kafka.common.serialization.ByteArrayDeserializer;
import org.apache.kafka.common.serialization.StringDeserializer;

public class ReadTopic {
    private static final Duration PATIENCE = Duration.ofSeconds(60);

    private final GenericData model = new GenericData();
    private final SchemaStore.Cache byFingerprint = new SchemaStore.Cache();
    private final Map<Schema, BinaryMessageDecoder<GenericRecord>> singleObjectDecoders = new HashMap<>();
    private final Map<Integer, GenericDatumReader<GenericRecord>> byRegistryId = new HashMap<>();

    interface Handler {
        void accept(ConsumerRecord<String, byte[]> record) throws IOException;
    }

    public static void main(String[] arguments) throws IOException {
        if (arguments.length < 3) {
            System.err.println("usage: ReadTopic BOOTSTRAP_SERVERS PREFIX FEED.TOPIC...");
            System.exit(2);
        }
        Map<String, Object> settings = Map.of(
                "bootstrap.servers", arguments[0],
                // Java's default shows the records of aborted transactions, which the bridge then writes again.
                "isolation.level", "read_committed",
                "allow.auto.create.topics", false,
                "fetch.max.wait.ms", 50);
        List<String> topics = Arrays.stream(arguments).skip(2).map(name -> arguments[1] + "." + name).toList();
        var example = new ReadTopic();
        var json = new ObjectMapper();
        var out = new PrintStream(System.out, false, UTF_8);
        try (var consumer = new KafkaConsumer<>(settings, new StringDeserializer(), new ByteArrayDeserializer())) {
            readToEnd(consumer, List.of(arguments[1] + ".schemas"), example::learnSchema);
            readToEnd(consumer, topics, record -> {
                var line = new LinkedHashMap<String, Object>();
                line.put("topic", record.topic());
                line.put("key", record.key());
                // On a .latest topic, a null value deletes its key.
                line.put("value", record.value() == null ? null : plain(example.decode(record.value())));
                out.println(json.writeValueAsString(line));
            });
        }
        out.flush();
    }

    ReadTopic() {
        model.addLogicalTypeConversion(new Conversions.DecimalConversion());
        model.addLogicalTypeConversion(new TimeConversions.DateConversion());
    }

    void learnSchema(ConsumerRecord<String, byte[]> record) {
        Schema schema = new Schema.Parser().parse(new String(record.value(), UTF_8));
        byFingerprint.addSchema(schema);
        Header ids = record.headers().lastHeader("registry-ids");
        if (ids != null) {
            for (String id : new String(ids.value(), UTF_8).split(",")) {
                byRegistryId.put(Integer.valueOf(id), new GenericDatumReader<>(schema, schema, model));
            }
        }
    }

    GenericRecord decode(byte[] value) throws IOException {
        ByteBuffer bytes = ByteBuffer.wrap(value);
        if (value[0] == 0) { // Confluent's framing: 00, then the schema's id.
            var body = DecoderFactory.get().binaryDecoder(value, 5, value.length - 5, null);
            return known(byRegistryId.get(bytes.getInt(1))).read(null, body);
        }
        // Single-object encoding: C3 01, then the schema's fingerprint, little-endian.
        Schema schema = known(byFingerprint.findByFingerprint(Long.reverseBytes(bytes.getLong(2))));
        return singleObjectDecoders.computeIfAbsent(schema, s -> new BinaryMessageDecoder<>(model, s)).decode(value);
    }

    static <T> T known(T found) throws IOException {
        if (found == null) {
            throw new IOException("a record's schema was not in the schemas topic when this program started");
        }
        return found;
    }

    /** Offsets have holes, and a log may end in a commit marker, so the end is a position and not a record. */
    static void readToEnd(KafkaConsumer<String, byte[]> consumer, List<String> topics, Handler handler)
            throws IOException {
        List<TopicPartition> partitions = new ArrayList<>();
        for (String topic : topics) {
            var found = consumer.partitionsFor(topic, PATIENCE);
            if (found.isEmpty()) {
                throw new IOException("there is no topic " + topic);
            }
            found.forEach(partition -> partitions.add(new TopicPartition(topic, partition.partition())));
        }
        consumer.assign(partitions);
        consumer.seekToBeginning(partitions);
        var ends = new HashMap<>(consumer.endOffsets(partitions, PATIENCE));
        Instant deadline = Instant.now().plus(PATIENCE);
        while (!ends.isEmpty()) {
            for (var record : consumer.poll(Duration.ofMillis(100))) {
                handler.accept(record);
                deadline = Instant.now().plus(PATIENCE);
            }
            ends.entrySet().removeIf(end -> consumer.position(end.getKey(), PATIENCE) >= end.getValue());
            if (Instant.now().isAfter(deadline)) {
                throw new IOException("no progress on " + ends.keySet());
            }
        }
    }

    /** As the bridge prints values: prices as strings at full scale, dates in ISO form, bytes in hex. */
    static Object plain(Object value) {
        if (value instanceof GenericRecord record) {
            var fields = new LinkedHashMap<String, Object>();
            record.getSchema().getFields().forEach(field -> fields.put(field.name(), plain(record.get(field.pos()))));
            return fields;
        }
        if (value instanceof List<?> items) {
            return items.stream().map(ReadTopic::plain).toList();
        }
        if (value instanceof BigDecimal price) {
            return price.toPlainString();
        }
        if (value instanceof ByteBuffer buffer) {
            return HexFormat.of().formatHex(buffer.array(), buffer.position(), buffer.limit());
        }
        return value instanceof CharSequence || value instanceof LocalDate ? value.toString() : value;
    }
}

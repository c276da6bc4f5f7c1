apiVersion: v2
name: miax-bridge
description: MIAX market data into Kafka, every message exactly once and in order, or a record of what is missing
type: application
version: 0.2.0
appVersion: "0.2.0"
kubeVersion: ">=1.25.0-0"
keywords: [miax, market-data, multicast, kafka]

FROM python:3.12-slim-bookworm

RUN apt-get update \
    && apt-get install -y --no-install-recommends mosquitto \
    && rm -rf /var/lib/apt/lists/*

COPY . /source
RUN pip install --no-cache-dir --prefer-binary "/source[coordinator]"

RUN useradd --system --user-group --groups dialout feira && install -d -m 0700 -o feira -g feira /data
USER feira
WORKDIR /data
ENTRYPOINT ["feira"]

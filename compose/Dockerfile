# Build from the top of the repository: docker build -f compose/Dockerfile .
FROM python:3.13-slim

COPY . /src
# There is no compiler here, and PyAMG has a Linux wheel for x86-64 alone. Workers do without it.
RUN extras=flower && if [ "$(uname -m)" = x86_64 ]; then extras=amg,flower; fi \
    && pip install --no-cache-dir --only-binary :all: "/src[$extras]" \
    && useradd --uid 10001 --create-home codedinv \
    && install -d -o codedinv /var/cache/codedinv

# numba would keep its compiled kernels beside the package, where this user cannot write.
ENV NUMBA_CACHE_DIR=/var/cache/codedinv PYTHONUNBUFFERED=1
USER 10001
WORKDIR /home/codedinv
CMD ["codedinv", "worker"]
